<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:p="urn:places" exclude-result-prefixes="p">
  <xsl:template match="/">
    <parts>
      <xsl:call-template name="split"><xsl:with-param name="list" select="//p:bbox"/></xsl:call-template>
    </parts>
  </xsl:template>
  <xsl:template name="split">
    <xsl:param name="list"/>
    <xsl:param name="index" select="1"/>
    <part index="{$index}"><xsl:value-of select="substring-before(concat($list, ','), ',')"/></part>
    <xsl:if test="contains($list, ',')">
      <xsl:call-template name="split">
        <xsl:with-param name="index" select="$index + 1"/>
        <xsl:with-param name="list" select="substring-after($list, ',')"/>
      </xsl:call-template>
    </xsl:if>
  </xsl:template>
</xsl:stylesheet>
