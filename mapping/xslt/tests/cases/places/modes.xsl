<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:m="urn:modes">
  <xsl:template match="/">
    <page><xsl:apply-templates mode="index"/><xsl:apply-templates select="//place[1]" mode="m:detail"/></page>
  </xsl:template>
  <xsl:template match="name" mode="index"><link to="{../@id}"/></xsl:template>
  <xsl:template match="text()" mode="index"/>
  <xsl:template match="place" mode="m:detail"><detail><xsl:apply-templates/></detail></xsl:template>
  <xsl:template match="tag">#<xsl:apply-templates/></xsl:template>
</xsl:stylesheet>
