<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <xsl:variable name="badge"><b class="x">4<i>2</i></b><xsl:comment>note</xsl:comment></xsl:variable>
    <xsl:variable name="nothing"><xsl:if test="false()">x</xsl:if></xsl:variable>
    <xsl:variable name="empty"/>
    <out sum="{$badge + 1}" nothing="{boolean($nothing)}" empty="{boolean($empty)}" same="{$badge = '42'}" true="{$nothing = true()}">
      <xsl:copy-of select="$badge"/>
      <xsl:call-template name="frame"><xsl:with-param name="content" select="$badge"/></xsl:call-template>
      <xsl:call-template name="frame"/>
      <xsl:copy-of select="1 div 4"/>
    </out>
  </xsl:template>
  <xsl:template name="frame">
    <xsl:param name="content"><default/></xsl:param>
    <frame xmlns="urn:frame"><xsl:copy-of select="$content"/></frame>
  </xsl:template>
</xsl:stylesheet>
